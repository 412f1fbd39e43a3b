# Snakemake reads this file by itself.
ignore-incomplete: true # outputs appear only when whole, so after a kill the same command goes on
scheduler: greedy # starts jobs without solving an integer program first
cores: all
