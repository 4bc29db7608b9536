# The README's two commands on the three systems, and the same bits on each. .ci/run has the other checks.
name: Systems

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 120
    env:
      # Where CI is set, tests fail for want of the programs that .ci/run installs. Here they skip.
      CI: ""
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python scripts/demo
      - run: python scripts/test

  linux-digests:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python -m pip install --constraint requirements.lock .
      - run: mkdir linux && python scripts/print_digests.py linux outputs >linux/digests.txt
      # With the inputs, since NumPy's random numbers may differ in their last bits between systems.
      - uses: actions/upload-artifact@v6
        with:
          name: linux
          path: linux

  same-digests:
    needs: linux-digests
    strategy:
      fail-fast: false
      matrix:
        system: [windows-latest, macos-latest]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - uses: actions/download-artifact@v7
        with:
          name: linux
          path: linux
      - run: python -m pip install --constraint requirements.lock .
      - run: python scripts/print_digests.py linux outputs | tr -d '\r' | diff linux/digests.txt -
        shell: bash
