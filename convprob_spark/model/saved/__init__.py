"""The saved model. docs/model-format.md is the reference."""
