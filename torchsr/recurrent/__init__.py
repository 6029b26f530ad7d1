"""Recurrent networks as memories, with separate weights for each agent."""
