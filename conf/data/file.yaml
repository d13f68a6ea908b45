_target_: torchprobit.data.read_table
path: ???
formula: ???
id: null # With occasion, for a long table.
occasion: null
weights: null # A column of counts.
sampling_weights: null
cluster: null
encoding: null # These three are detected; give them where the file is ambiguous.
separator: null
decimal: null
