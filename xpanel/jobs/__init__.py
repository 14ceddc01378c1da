"""Batch jobs: a TOML file of models, checked whole, then fitted one by one."""
