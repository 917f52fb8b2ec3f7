# This workflow has not been run on GitHub. It only calls .ci/run, which has been run elsewhere.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    env:
      FOFB_WITHOUT_DATA: "1" # otherwise, in CI, a test that lacks the reference data fails
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Some tests mount a small disk, make a network namespace or become another user.
      - run: sudo --preserve-env env "PATH=$PATH" .ci/run
