#!/usr/bin/env bash
# Run a jaxcpi command on every host of a Cloud TPU slice:
#
#   export TPU_NAME=my-slice ZONE=europe-west4-b PROJECT_ID=my-project
#   scripts/launch_tpu.sh shadows gs://my-bucket/table.csv --label y --secret S --count 100000 --out gs://my-bucket/fleet
#
# Every host needs jaxcpi[tpu,gcs], and a service account that may read and write the bucket. Set JAXCPI if
# the command is not on the hosts' PATH. After a preemption, create the slice again and repeat the command.
set -euo pipefail

if (($# == 0)); then
    echo "usage: launch_tpu.sh COMMAND DATA [FLAGS] --out DIR" >&2
    exit 2
fi

# The hosts' shell reads the command again, and a secret such as age>50 must not become a redirection.
remote=$(printf '%q ' "${JAXCPI:-jaxcpi}" "$@" --distributed)
exec gcloud compute tpus tpu-vm ssh "${TPU_NAME:?name the slice}" \
    --zone="${ZONE:?name its zone}" --project="${PROJECT_ID:?name its project}" --worker=all --command="$remote"
