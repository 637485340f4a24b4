# Shared by the scripts that run tests and benchmarks, from the top of the project.

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
venv=$target/venv
export SOMNOD_DATA=${SOMNOD_DATA:-$PWD/../shared/data}
export ORT_DISABLE_TELEMETRY=1 PYTHONPATH=$PWD/tests

install_packages() {
    local missing=() sudo=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "Without apt, install these yourself: ${missing[*]}" >&2
        return 0
    fi
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

install_tools() {
    install_packages chromium chromium-driver cmake iproute2 libfaketime prometheus python3-venv systemd udev
    [[ -x $venv/bin/pip ]] || python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r tests/requirements.txt
}

# Runs a command where only loopback exists, since LSL would otherwise call out to the whole network.
isolated() {
    local as_root=()
    ((EUID == 0)) || as_root=(--map-root-user)
    no_proxy=localhost,127.0.0.1 LSLAPICFG=$PWD/tests/lsl_api.cfg SOMNOD_ISOLATED=1 \
        unshare "${as_root[@]}" --net --mount sh -c 'ip link set lo up && exec "$@"' isolated "$@"
}
