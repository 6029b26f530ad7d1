"""The worlds for one agent, for the fused backend. ``loop.py`` says what each offers."""
