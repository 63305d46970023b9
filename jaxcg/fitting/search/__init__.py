"""Starting values for any model, found from the data.

The parameters that the model is linear in are solved for. The others are drawn from sizes that the
data suggest (`draws`), and the best draws are fitted side by side (`descent`), for some `rounds`.
All that is written once, for either NumPy or `jax.numpy`. From Python, a model whose `terms`
are many peaks is searched as a `spectrum`.
"""
