#!/usr/bin/env bash
# Check every file in this folder with its own validator. `make lint` installs them.
set -euo pipefail
cd "$(dirname "$0")"
hadolint Dockerfile notebook.Dockerfile
check-jsonschema --builtin-schema vendor.compose-spec compose.yaml
kubernetes-validate --strict kubernetes.yaml
cfn-lint aws-batch.yaml
shellcheck slurm.sh validate.sh ../.ci/run
