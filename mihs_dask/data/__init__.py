"""The inputs: how they are opened, and how passes run over them."""
