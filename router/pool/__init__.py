"""The backends, their health, and who may answer under each model name."""
