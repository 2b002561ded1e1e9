# shellcheck shell=bash
# Sourced by the other scripts: makes .venv in the checkout and keeps it up to date.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

say() { printf '%s\n' "$*" >&2; }

# Installs the Debian packages that are missing, where that needs no password.
system_packages() {
  local package missing=() as_root=()
  if ! command -v apt-get >/dev/null; then
    say "This system has no apt-get. If they are missing, install its equivalents of: $*"
    return 1
  fi
  for package; do
    dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  if ((EUID != 0)); then
    if ! sudo -n true 2>/dev/null; then
      say "Some system packages are missing. To install them, type:"
      say "  sudo apt-get install ${missing[*]}"
      return 1
    fi
    as_root=(sudo -n)
  fi
  say "Installing system packages: ${missing[*]}"
  "${as_root[@]}" apt-get update -qq >&2 || true # one dead source should not stop the rest
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

make_venv() {
  local python
  for python in ${PYTHON:+"$PYTHON"} python3 python3.{14,13,12,11} python; do
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || continue
    if ! "$python" -c 'import ensurepip' 2>/dev/null; then # Debian ships it apart
      system_packages "$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')"
    fi
    "$python" -m venv --clear "$venv"
    return
  done
  say "error: Python 3.11 or later is needed. Install it, or set PYTHON to its path."
  return 1
}

# A venv that was moved, or whose Python has gone, is made again.
working_venv() {
  if ! grep -qsF "$venv" "$venv/bin/pip" || ! "$venv/bin/python" -c '' 2>/dev/null; then
    make_venv
  fi
}

# Installs the project with the given extras, unless pyproject.toml is as it was last time.
python_packages() {
  local stamp="$venv/.installed-$1" wanted
  wanted="$root $(cksum <"$root/pyproject.toml")"
  working_venv
  [[ "$(cat "$stamp" 2>/dev/null)" == "$wanted" ]] && return
  say "Installing into $venv. This takes a minute or two, once."
  # Where the newest Numba has no wheel, as on Intel Macs, take an older one over building it.
  "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --prefer-binary \
    --editable "${root}[$1]" >&2
  printf '%s' "$wanted" >"$stamp"
}
