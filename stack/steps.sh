# shellcheck shell=bash disable=SC2154
# What both set-ups share. Each finished step leaves a stamp, so that an interrupted one carries on.
# The caller sets `here`, the folder of this file.

say() { printf '%s\n' "$*" >&2; }

# begin FOLDER: keep the stamps and the log there, and wait for any other set-up that does.
begin() {
  stamps=$1/.stamps log=$1/build.log
  mkdir -p "$stamps"
  if command -v flock >/dev/null; then
    exec 9>"$1/.lock"
    flock -n 9 || { say "Waiting for another set-up in $1"; flock 9; }
  fi
  unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH
  # Some builds start MPI programs, which Open MPI refuses to do as root.
  export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
}

pinned_versions() { grep -oE '[A-Za-z][A-Za-z0-9_.-]*==[0-9][^ ]*' "$here/environment.yml"; }

hold_pip_to_versions() {
  pinned_versions >"$stamps/constraints.txt"
  # As a URL, since pip splits this variable at spaces.
  export PIP_CONSTRAINT="file://${stamps// /%20}/constraints.txt"
}

fail() {
  say "The step \"$1\" failed. Run the command again to carry on. The end of $log:"
  tail -n 25 "$log" >&2
  exit 1
}

# step NAME MINUTES: run build_NAME unless it has been run.
step() {
  local name=$1 minutes=$2 status
  [[ -e $stamps/$name ]] && return
  say "  $name (about $minutes min)"
  # Not in a condition, where bash would ignore the failures within.
  set +e
  (set -e; "build_$name") >>"$log" 2>&1
  status=$?
  set -e
  ((status == 0)) || fail "$name"
  touch "$stamps/$name"
}

# Isolated builds would compile a second PETSc or mpi4py, and cached wheels may link to another.
from_source() { python3 -m pip install -v --no-cache-dir --no-build-isolation "$@"; }
