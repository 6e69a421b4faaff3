# shellcheck shell=bash
# What the job scripts share: `supervise` runs mfgflow, passes signals on, and requeues a run that was stopped.
# docs/cluster.md describes the settings, all of which are variables whose names begin with MFGFLOW.

readonly RESUMABLE=75
job=${SLURM_JOB_ID:-}
# In an array, the plain id of one task also stands for all of them.
[[ -n ${SLURM_ARRAY_TASK_ID:-} ]] && job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
restarts=${SLURM_RESTART_COUNT:-0}
child=
signal=
is_settled=

say() {
    echo "$(date '+%F %T') job ${job:-(none)}: $*" >&2
}

refuse() {
    say "error: $*"
    exit 2
}

pass_on() {
    signal=$1
    [[ -z $child ]] || kill -TERM "$child" 2>/dev/null
}

trap 'pass_on TERM' TERM
trap 'pass_on INT' INT
trap 'pass_on USR1' USR1
trap 'pass_on USR2' USR2

# Loads what the site needs, and sets `program` and `device`.
prepare() {
    local name
    if [[ -n ${MFGFLOW_SETUP:-} ]]; then
        [[ -r $MFGFLOW_SETUP ]] || refuse "cannot read $MFGFLOW_SETUP, which MFGFLOW_SETUP names"
        # shellcheck source=/dev/null
        source "$MFGFLOW_SETUP"
    fi
    for name in ${MFGFLOW_MODULES:-}; do
        command -v module >/dev/null ||
            refuse "there is no \`module\` here; name the file that defines it in MFGFLOW_SETUP"
        module load "$name" || refuse "cannot load the module $name, which MFGFLOW_MODULES names"
    done

    program=mfgflow
    [[ -x target/release/mfgflow ]] && program=target/release/mfgflow
    program=${MFGFLOW:-$program}
    command -v "$program" >/dev/null ||
        refuse "cannot find $program; run \`cargo build --release\` on a login node, or name the program in MFGFLOW"

    # Not `auto`: a job that holds a GPU and cannot use it should fail now, and not crawl for days.
    device=cpu
    [[ -n ${SLURM_JOB_GPUS:-} || ${SLURM_GPUS_ON_NODE:-0} != 0 ]] && device=cuda
    device=${MFGFLOW_DEVICE:-$device}
}

# The job's record. A busy controller may not answer at once.
describe_job() {
    local _
    for _ in 1 2 3; do
        scontrol --oneliner show job "$job" && return
        sleep 2
    done
    return 1
}

# TERM comes with scancel, with preemption and at the time limit alike, so ask Slurm which it was.
needs_requeue() {
    local record
    record=$(describe_job) || { [[ $signal == USR? ]]; return; }
    if [[ $record != *" Restarts=$restarts "* ]]; then
        say "Slurm has requeued it already"
        return 1
    fi
    [[ $record =~ \ JobState=RUNNING\ |\ Reason=TimeLimit\ |\ PreemptTime=[0-9] ]] && return
    say "it was cancelled; submit it again to go on"
    return 1
}

# Decides, once, what becomes of a job that was stopped.
settle() {
    [[ -z $is_settled ]] || return
    is_settled=yes
    [[ -n $job ]] && needs_requeue || return
    if ((restarts >= ${MFGFLOW_MAX_RESTARTS:-200})); then
        say "not requeued after $restarts restarts (MFGFLOW_MAX_RESTARTS); submit it again to go on"
        return
    fi
    say "requeueing"
    # Slurm answers with a TERM for all our processes, which must not cut scontrol short.
    (trap '' TERM && exec scontrol requeue "$job") || say "Slurm would not requeue it; submit it again to go on"
}

is_child_alive() {
    kill -0 "$child" 2>/dev/null
}

# Returns the child's status. A signal ends `wait` early, so only the last `wait` is sure to give that.
wait_for_child() {
    local polls=0
    while is_child_alive; do
        if [[ $signal != TERM || -n $is_settled ]]; then
            wait "$child"
        elif ((polls++ < 50)); then
            sleep 0.2
        else
            # KILL follows TERM, usually in 30 s, and would take this shell too.
            settle
        fi
    done
    wait "$child"
}

# supervise COMMAND ARGUMENTS...: mfgflow checks the script, its data and the device before it computes.
supervise() {
    local program device status=$RESUMABLE
    prepare
    say "start $((restarts + 1)) on $HOSTNAME: $program $*"
    if [[ -z $signal ]]; then
        "$program" "$1" --device "$device" ${MFGFLOW_PRECISION:+--precision "$MFGFLOW_PRECISION"} "${@:2}" &
        child=$!
        [[ -z $signal ]] || pass_on "$signal"
        wait_for_child
        status=$?
        child=
    fi
    # A signal may come before mfgflow listens for it, or Slurm's KILL may follow too soon for a checkpoint.
    [[ -n $signal ]] && ((status == 128 + 15 || status == 128 + 9)) && status=$RESUMABLE
    case $status in
    0) say "done" ;;
    "$RESUMABLE") settle ;;
    137) say "killed, probably for want of memory, and not requeued; submit it again with a larger --mem" ;;
    *) say "failed with status $status, and not requeued" ;;
    esac
    exit "$status"
}

# run_script SCRIPT ARGUMENTS...: starts or resumes the script's run. Later arguments override earlier ones.
run_script() {
    supervise run "$1" --resume --out "${MFGFLOW_RUNS:-runs}/$(basename "$1" .rhai)" "${@:2}"
}

# run_translation NAME ARGUMENTS...: a baseline runs into NAME-METHOD, with the autoencoder and the latents of NAME.
run_translation() {
    local main=${MFGFLOW_RUNS:-runs}/$1 method=particles argument placing=()
    for argument in "${@:2}"; do
        [[ ${argument#--set=} != method=* ]] || method=${argument#*method=}
    done
    [[ $method == particles ]] || placing=(--out "$main-$method" --set "shared=$main")
    run_script "scripts/$1.rhai" --set "data=${MFGFLOW_DATA:-data}/$1" ${placing[@]+"${placing[@]}"} "${@:2}"
}
