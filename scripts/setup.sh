# shellcheck shell=bash
# Sourced by the other scripts: installs what is missing, and builds. Progress goes to stderr.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

say() {
  echo "pushfan: $*" >&2
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# An entry of scripts/packages is met by any of its alternatives.
is_met() {
  local choice
  for choice in ${1//|/ }; do
    case $choice in
      @*) command -v "${choice#@}" >/dev/null && return ;;
      *) [ "$(dpkg-query -W -f '${db:Status-Status}' "$choice" 2>/dev/null)" = installed ] && return ;;
    esac
  done
  return 1
}

first_available() {
  local choice
  for choice in ${1//|/ }; do
    if [[ $choice != @* && $(LC_ALL=C apt-cache policy "$choice") =~ Candidate:\ [0-9] ]]; then
      echo "$choice"
      return
    fi
  done
  say "this system offers no package for: $1"
  return 1
}

# install_packages GROUP...
install_packages() {
  if ! command -v apt-get >/dev/null; then
    say "no apt-get here: install the equivalents of scripts/packages ($*) yourself"
    return
  fi
  local group entries entry missing=() packages=()
  while read -r group entries; do
    [[ " $* " == *" $group "* ]] || continue
    for entry in $entries; do
      is_met "$entry" || missing+=("$entry")
    done
  done <"$root/scripts/packages"
  [ ${#missing[@]} -gt 0 ] || return 0

  say "updating the package lists"
  as_root apt-get update -qq </dev/null >&2
  for entry in "${missing[@]}"; do
    packages+=("$(first_available "$entry")")
  done
  say "installing ${packages[*]}"
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}" \
    </dev/null >&2
}

install_node_modules() {
  if [ ! "$root/node_modules/.package-lock.json" -nt "$root/package-lock.json" ]; then
    say "installing the npm packages that the tests use"
    (cd "$root" && npm ci --ignore-scripts --no-audit --no-fund </dev/null >&2)
  fi
}

# build FOLDER TARGET [CMAKE_OPTION...]: quiet unless it fails.
build() {
  local folder=$root/$1 target=$2 log
  shift 2
  if [ ! -f "$folder/CMakeCache.txt" ]; then
    say "building in ${folder#"$root"/}/"
    set -- -G Ninja "$@"
  fi
  log=$({ [ $# = 0 ] || cmake -S "$root" -B "$folder" "$@"; } 2>&1 &&
    cmake --build "$folder" --target "$target" --parallel "$(nproc)" 2>&1) || {
    echo "$log" >&2
    return 1
  }
}
