name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: Python ${{ matrix.python }}, ${{ matrix.jax }}
    runs-on: ubuntu-latest
    timeout-minutes: 150
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", jax: "jax==0.10.2" }
          - { python: "3.13", jax: "jax" }
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m venv .venv && .venv/bin/pip install "${{ matrix.jax }}"
      - run: make ${{ github.event_name == 'push' && 'test-all' || 'test' }}
      - run: make lint docs
        if: matrix.python == '3.11'
      - name: The wheel runs outside the checkout, with no extras
        run: |
          python -m venv "$RUNNER_TEMP/bare"
          "$RUNNER_TEMP/bare/bin/pip" install .
          cd "$RUNNER_TEMP" && bare/bin/python -m contdpp_jax
