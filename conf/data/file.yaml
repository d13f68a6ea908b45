_target_: torchprobit.data.read_table
path: ???
formula: ???
id: null # For a long table, with occasion; covariance=exchangeable needs no occasion.
occasion: null
weights: null # A column of counts.
sampling_weights: null
cluster: null
covariance_by: null
encoding: null # These three are detected; give them where the file is ambiguous.
separator: null
decimal: null
sheet: null # Of a workbook; by default, the one with the formula's columns.
missing: null # Codes that mean missing, such as -99.
text: null # Columns to keep as they are written.
guess: true # false reads the file as it stands: nothing is detected, skipped or respelt.
