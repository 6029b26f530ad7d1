"""Read-outs of what agents have learned."""
