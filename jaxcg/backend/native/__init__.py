"""A jaxpr for one member of a batch, compiled through LLVM into one function for the whole batch.

    translate.py    jaxpr -> `graph.py`, by the rules for each kind of primitive
    schedule.py     graph -> blocks of loops
    emit.py         blocks -> LLVM's text, which `source.py` puts in a loop over the members
    runtime.py      text -> a kernel on all cores, called from Python or from XLA

It knows a closed list of primitives, and no solver.
"""
