"""One successor-feature agent over any memory, and the encoder that turns its frames into symbols."""
