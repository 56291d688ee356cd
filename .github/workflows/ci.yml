name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    # Debian has Chromium as a package, where Ubuntu has only a snap. In a container, the script is root.
    container:
      image: python:3.11-bookworm
      volumes:
        - /usr/local/lib/android:/unused/android
    timeout-minutes: 60
    steps:
      - name: Make room for torch's CUDA libraries
        run: rm -rf /unused/android/*
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
      - name: Let git read the checkout, which another user owns
        run: git config --global --add safe.directory '*'
      - run: .ci/run

  platforms:
    runs-on: ubuntu-latest
    container:
      image: python:3.11-bookworm
      volumes:
        - /usr/local/lib/android:/unused/android
    timeout-minutes: 60
    steps:
      - name: Make room for torch's CUDA libraries
        run: rm -rf /unused/android/*
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
      - name: Let git read the checkout, which another user owns
        run: git config --global --add safe.directory '*'
      - run: apt-get update && apt-get install -y clang cmake g++-aarch64-linux-gnu g++-mingw-w64-x86-64-posix qemu-user
      - run: make install
      - run: .ci/platforms clang
      - run: .ci/platforms neon
      - run: .ci/platforms mingw
