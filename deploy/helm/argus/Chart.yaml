apiVersion: v2
name: argus
description: A router for vLLM servers, as a proxy or as a gateway's endpoint picker
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.27.0-0"
