_target_: torchprobit.data.read_table
path: ???
formula: ???
id: null # With occasion, for a long table.
occasion: null
weights: null # A column of counts.
encoding: null # These three are detected; give them where the file is ambiguous.
separator: null
decimal: null
