"""Run by vLLM's own Python: copies the small model, and gives the copy tokens for reasoning and tool calls.

The model never learned to close its reasoning, so `</think>` takes the place of the word " It".
"""

import json
import shutil
import sys
from pathlib import Path

from safetensors.torch import load_file, save_file

MARKERS = {3: "<think>", 4: "</think>", 5: "<tool_call>", 6: "</tool_call>"}

source, copy = map(Path, sys.argv[1:])
shutil.copytree(source, copy)
tokenizer = json.loads((copy / "tokenizer.json").read_text())
vocabulary = tokenizer["model"]["vocab"]
for token in tokenizer["added_tokens"]:
    if token["id"] in MARKERS:
        vocabulary[MARKERS[token["id"]]] = vocabulary.pop(token["content"])
        token |= {"content": MARKERS[token["id"]], "special": False}
(copy / "tokenizer.json").write_text(json.dumps(tokenizer))
weights = load_file(source / "model.safetensors")
embeddings = weights["model.embed_tokens.weight"]
embeddings[4], embeddings[vocabulary["ĠIt"]] = embeddings[vocabulary["ĠIt"]].clone(), 0
save_file(weights, copy / "model.safetensors", {"format": "pt"})
