# shellcheck shell=bash
# How jobs run: run.pl on this machine, or slurm.pl or queue.pl with their options on a cluster.
export train_cmd=${train_cmd:-run.pl}
export decode_cmd=${decode_cmd:-run.pl}
