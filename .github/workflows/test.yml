name: test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - name: Install the system packages
        run: >
          sudo apt-get update && sudo apt-get install --yes --no-install-recommends
          make gcc python3-venv python3-dev libosmesa6 libgl1 libglu1-mesa libxcursor1 libxft2
          libxinerama1 libgomp1
      - run: make test
