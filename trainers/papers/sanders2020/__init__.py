"""Sanders, Wilson and Gershman (2020): hippocampal remapping as hidden state inference."""
