"""A folder for each family.

A family's `__init__` imports no JAX, and may declare:

- `COMMAND_NAMES`: each name's exported class and its arguments. A `network` is given as text, which
  --network replaces, and `hours` as None, which --hours replaces.
- `TOOLS`: the name under which `jv` offers its `tools.py`.
"""
