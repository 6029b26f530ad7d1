"""The LSTM and RWKV for one agent, for the fused backend. Their windows of training come between its stretches."""
