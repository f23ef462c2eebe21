# For `--options`: AiiDA's scheduler options. Those under the name of a code replace the defaults, key by key.
default:
  queue_name: main
  max_wallclock_seconds: 1800
  resources: {num_machines: 1, num_mpiprocs_per_machine: 1}
kcwedus:
  withmpi: true
  resources: {num_machines: 1, num_mpiprocs_per_machine: 2}
