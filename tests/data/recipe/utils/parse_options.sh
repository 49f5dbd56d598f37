# shellcheck shell=bash
# Sets a variable for each leading --name value of the script that sources this. A --config file comes first.
previous=
for word in "$@"; do
  # shellcheck disable=SC1090
  [ "$previous" != --config ] || . "$word"
  previous=$word
done
while [[ ${1-} == --* ]]; do
  name=${1#--}
  [ "$name" = config ] || declare -p "${name//-/_}" >/dev/null || exit 1
  printf -v "${name//-/_}" %s "$2"
  shift 2
done
