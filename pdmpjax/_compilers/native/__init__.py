"""A compiler from jaxprs to machine code, through LLVM. It knows nothing of PDMPs.

`call` is the way in. `reader` flattens a jaxpr, `interpreter` applies a rule to each of
its operations, and the rules write instructions (`code`) for one of the `tasks` of a
batch. `machine` compiles them for a CPU, where XLA calls them through `handler`, and
`kernel` does both for a GPU.
"""
