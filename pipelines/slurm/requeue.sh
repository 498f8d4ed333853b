# Sourced by the batch scripts. Slurm's --requeue covers preemption and lost nodes, but not the
# time limit. So they ask for USR1 before the limit, let their work save, and queue themselves anew.

# Not every version of srun inherits --cpus-per-task from sbatch.
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1}

# usage: with_requeue COMMAND...
with_requeue() {
  local job=$SLURM_JOB_ID status=0 work
  # The last task of an array has the id of the whole array.
  [ -z "${SLURM_ARRAY_JOB_ID:-}" ] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
  out_of_time=
  # scancel signals the tasks themselves. A TERM for srun would kill them at once.
  trap 'out_of_time=yes; scancel --signal=TERM "$job"' USR1
  "$@" &
  work=$!
  wait "$work" || status=$?
  if [ -n "$out_of_time" ]; then
    # The signal cut the first wait short.
    status=0
    wait "$work" || status=$?
    if [ "$status" -ne 0 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${MAX_REQUEUES:-100}" ]; then
      echo "The time limit is near, so job $job is queued again." >&2
      scontrol requeue "$job"
      sleep 60 # Slurm ends this script; its own exit could count as the job's failure
    fi
  fi
  return "$status"
}
