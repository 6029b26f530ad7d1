"""The step from format 1 to format 2.

Two releases wrote format 1, 765cd15 and 4419d93, and nothing in a file says which. So this step goes by the keys and
tensors that a file has. The names in it are those of the stored files, and must not follow later changes in the code.
"""
