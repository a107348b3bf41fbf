# Sourced by every check. It moves to the repository's root, and ends any server that the check leaves running.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
REPOSITORY=$PWD
# Outside the checkout, so that an installed Berthsight cannot lean on the source.
WORK=${TMPDIR:-/tmp}/berthsight-ci-$(cksum <<<"$REPOSITORY" | cut -d' ' -f1)
export BERTHSIGHT_DATA=${BERTHSIGHT_DATA:-$(realpath -m ../shared/data)}
# Two checks run at once, so idle BLAS threads would only spin in the other's way.
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PIP_RETRIES=10
HUBBLE=$BERTHSIGHT_DATA/rendered/hubble
SERVER=
trap '[ -z "$SERVER" ] || kill -KILL "$SERVER" 2>/dev/null || true' EXIT

fail() { echo "FAILED: $*" >&2; exit 1; }

need_data() { [ -d "$HUBBLE" ] || fail "this check needs the reference data; set BERTHSIGHT_DATA"; }

# fresh_folder NAME: work in an empty folder of that name.
fresh_folder() {
    HERE=$WORK/$1
    [ ! -d "$HERE" ] || chmod -R u+w "$HERE"
    rm -rf "$HERE" && mkdir -p "$HERE" && cd "$HERE"
}

# start_server COMMAND...: run a server on a free loopback port, and set ADDRESS once it listens.
start_server() {
    : >server.log
    BERTHSIGHT_LISTEN=127.0.0.1:0 "$@" 2>>server.log &
    SERVER=$!
    until ADDRESS=$(grep -m1 -oP '"event": "listening", "address": "\K[^"]+' server.log); do
        kill -0 "$SERVER" 2>/dev/null || fail "the server did not start: $(cat server.log)"
        sleep 0.2
    done
}

stop_server() {
    kill -TERM "$SERVER"
    wait "$SERVER" || fail "the server did not exit 0: $(tail server.log)"
    SERVER=
}

# expect_lines LEAST PATTERN FILE: at least that many of the file's lines match.
expect_lines() {
    local count
    count=$(grep -cE -- "$2" "$3" || true)
    [ "$count" -ge "$1" ] || fail "$count lines of $3 match '$2', not $1 or more; it ends: $(tail -n 3 "$3")"
    echo "$3: $count lines match '$2'"
}
