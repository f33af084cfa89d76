"""The options of each command. Nothing here imports torch, so that help and mistakes need no wait."""
