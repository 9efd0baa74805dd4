# shellcheck shell=bash
# Sourced by the scripts that run tests: runs them quietly, and adds up their results.
#
# Each test program appends "PASSED FAILED SKIPPED" to the file that TEST_TALLY names.

# begin_tally FILE
begin_tally() {
  export TEST_TALLY=$1
  : >"$TEST_TALLY"
}

tally_column() {
  awk -v column="$1" '{ sum += $column } END { print sum + 0 }' "$TEST_TALLY"
}

# tallied COMMAND... A run that fails outside any test, as by a crash or a leak at exit, counts as one failure.
tallied() {
  local before
  before=$(tally_column 2)
  "$@" || [ "$(tally_column 2)" != "$before" ] || echo 0 1 0 >>"$TEST_TALLY"
}

# run_unit_tests FOLDER [CTEST_OPTION...] shows failures, and why tests were skipped.
run_unit_tests() {
  local status=0
  ctest --test-dir "$@" --output-on-failure --no-tests=error >"$1/unit.log" 2>&1 || status=$?
  grep -vE '^$| Start +[0-9]+: | Passed +[0-9.]+ sec$|^(Internal ctest|Test project|Total Test|100% tests)' "$1/unit.log" || true
  grep -hs '^SKIPPED: ' "$1/Testing/Temporary/LastTest.log" | sort -u || true
  return "$status"
}

# Prints the summary line, and fails if any test did.
end_tally() {
  echo "$(tally_column 1) passed, $(tally_column 2) failed, $(tally_column 3) skipped"
  [ "$(tally_column 2)" = 0 ]
}
