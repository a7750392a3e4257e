"""From TOML to validated settings, and from those to the arguments of the layers below."""
