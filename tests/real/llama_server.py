"""Runs llama.cpp's own server, as the xllamacpp package embeds it. Arguments: the model's file, a port, a context."""

import signal
import sys

import xllamacpp

# The model's own template knows neither tools nor reasoning. The model needs the examples to begin a call.
TEMPLATE = """
{%- if tools %}{{ '<|im_start|>system\n' + tools | tojson + '<|im_end|>\n' }}
  {%- for example in range(3) %}{{ '<|im_start|>user\nHi<|im_end|>\n<|im_start|>assistant\n<tool_call>\n' }}
    {{- '{"name": "say", "arguments": {"text": "the quick"}}\n</tool_call><|im_end|>\n' }}
  {%- endfor %}
{%- endif %}
{%- for message in messages %}{{ '<|im_start|>' + message.role + '\n' }}
  {%- if message.reasoning_content %}{{ '<think>' + message.reasoning_content + '</think>' }}{% endif %}
  {{- message.content or '' }}
  {%- for call in message.tool_calls or [] %}
    {{- '<tool_call>\n{"name": "' + call.function.name + '", "arguments": ' }}
    {{- call.function.arguments | tojson + '}\n</tool_call>' }}
  {%- endfor %}{{ '<|im_end|>\n' }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|im_start|>assistant\n' }}{% if enable_thinking %}<think>{% endif %}{% endif %}"""
SLOTS = 2

settings = xllamacpp.CommonParams()
settings.model.path, settings.port, settings.n_ctx = sys.argv[1], int(sys.argv[2]), SLOTS * int(sys.argv[3])
settings.hostnames, settings.model_alias, settings.n_parallel = ["127.0.0.1"], {"smollm2"}, SLOTS
settings.endpoint_metrics, settings.chat_template = True, TEMPLATE
# A cached prompt is computed in other batches, which rounds differently.
settings.cache_prompt = False
settings.cpuparams.n_threads = settings.cpuparams_batch.n_threads = 1
server = xllamacpp.Server(settings)
signal.pause()
