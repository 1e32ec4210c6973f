"""The interface of a stage, and the pipeline that runs stages around the GP.

The stages themselves, and their order, are in `_stages/`.
"""
