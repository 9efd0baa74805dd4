# shellcheck shell=bash
# Sourced by the other scripts: installs what is missing, and builds. Progress goes to stderr.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

say() {
  echo "pushfan: $*" >&2
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# quietly COMMAND... shows the command's output only if it fails.
quietly() {
  local log
  log=$("$@" </dev/null 2>&1) || {
    echo "$log" >&2
    return 1
  }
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

# The links that start packaged services at boot, under systemd and under System V init.
boot_links() {
  {
    find /etc/systemd/system -path '*.wants/*' -lname '*/lib/systemd/system/*' || true
    find /etc/rc[2-5].d -name 'S*' || true
  } 2>/dev/null | LC_ALL=C sort
}

# Debian enables and starts a server as it installs it, but the tests run their own on private ports. So packages get
# stand-ins for the two commands that start services, which changes no system file. What they enabled is then disabled
# as an administrator would do it, which later upgrades respect.
install_without_services() (
  local before stand_ins
  before=$(boot_links)
  stand_ins=$(mktemp -d)
  ln -s /bin/true "$stand_ins/invoke-rc.d"
  ln -s /bin/true "$stand_ins/deb-systemd-invoke"
  # shellcheck disable=SC2064 # The variables are gone by then.
  trap "rm -r ${stand_ins@Q}; disable_services_since ${before@Q}" EXIT

  as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 apt-get install -y -qq --no-install-recommends \
    -o DPkg::Path="$stand_ins:/usr/sbin:/usr/bin:/sbin:/bin" "$@"
)

disable_services_since() {
  local link
  for link in $(LC_ALL=C comm -13 <(echo "$1") <(boot_links)); do
    case $link in
      /etc/rc2.d/*) as_root update-rc.d "${link#*/S??}" disable ;;
      /etc/systemd/*) as_root rm -f "$link" ;;
    esac
  done
  [ ! -d /run/systemd/system ] || as_root systemctl daemon-reload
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
  quietly as_root apt-get update -qq
  for entry in "${missing[@]}"; do
    packages+=("$(first_available "$entry")")
  done
  say "installing ${packages[*]}"
  quietly install_without_services "${packages[@]}"
}

# private_apt FOLDER SUITE ARCHITECTURE sets the array `apt` to an apt-get for that part of Debian, which believes that
# nothing is installed. It uses this system's mirror, checks the archive's signature, and keeps all its files in FOLDER.
private_apt() {
  local folder=$1 keyring=/usr/share/keyrings/debian-archive-keyring.gpg mirror
  # shellcheck disable=SC2016 # apt expands this.
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' 2>/dev/null | sed -n 1p) || true
  if [ -z "$mirror" ] || [ ! -f "$keyring" ]; then
    say "this needs a Debian mirror, and apt's lists name none: on Debian, run apt-get update"
    return 1
  fi
  chmod 755 "$folder"
  mkdir -p "$folder"/{lists,cache/archives}/partial
  touch "$folder/status"
  printf '#clear APT::Update::%s;\n' Post-Invoke Post-Invoke-Success >"$folder/no-hooks.conf"
  echo "deb [signed-by=$keyring target=Packages] $mirror $2 main" >"$folder/sources.list"
  apt=(apt-get -qq -c "$folder/no-hooks.conf" -o APT::Architecture="$3" -o APT::Architectures="$3"
    -o Dir::Etc::SourceList="$folder/sources.list" -o Dir::Etc::SourceParts=/dev/null
    -o Dir::State::Lists="$folder/lists" -o Dir::State::Status="$folder/status"
    -o Dir::State::extended_states="$folder/extended_states" -o Dir::Cache="$folder/cache")
  quietly "${apt[@]}" --error-on=any update
}

install_node_modules() {
  if [ ! "$root/node_modules/.package-lock.json" -nt "$root/package-lock.json" ]; then
    say "installing the npm packages that the tests use"
    (cd "$root" && quietly npm ci --ignore-scripts --no-audit --no-fund)
  fi
}

# build FOLDER "TARGET..." [CMAKE_OPTION...]
build() {
  local folder=$root/$1 targets
  read -ra targets <<<"$2"
  shift 2
  if [ ! -f "$folder/CMakeCache.txt" ]; then
    say "building in ${folder#"$root"/}/"
    set -- -G Ninja "$@"
  fi
  [ $# = 0 ] || quietly cmake -S "$root" -B "$folder" "$@" || return
  quietly cmake --build "$folder" --parallel "$(nproc)" --target "${targets[@]}"
}
