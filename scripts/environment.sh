# Sourced by the other scripts. Sets $root and $bin, and makes .venv or brings it up to date with pyproject.toml.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin=$root/.venv/bin

prepare() { # prepare EXTRA
    local stamp=$root/.venv/installed-$1
    cmp -s "$root/pyproject.toml" "$stamp" && return
    echo "Installing into $root/.venv" >&2
    [ -x "$bin/pip" ] || "${PYTHON:-python3}" -m venv "$root/.venv"
    "$bin/pip" install --quiet torch==2.13.0 --editable "$root[$1]" >&2
    cp "$root/pyproject.toml" "$stamp"
}
