# docs/running.md explains the variables. A name without a value is passed on only if it is set.
x-onebit: &onebit
  build: .
  restart: ${ONEBIT_RESTART:-no}
  cap_drop: [ALL]

services:
  # The controller's user is neither root nor you. A folder open to all lets it write there, and
  # lets you delete what it wrote.
  folder:
    build: .
    user: root
    network_mode: none
    entrypoint: [chmod, a+rwx, /results]
    volumes:
      - ${ONEBIT_RESULTS:-./results}:/results

  controller:
    <<: *onebit
    command: [controller, --bind, "tcp://0.0.0.0:5555", --logs, /results, --out, /results]
    depends_on:
      folder:
        condition: service_completed_successfully
    volumes:
      - ${ONEBIT_RESULTS:-./results}:/results
    environment:
      - ONEBIT_LINGER=${ONEBIT_LINGER:-5}
      - ONEBIT_METHOD
      - ONEBIT_MEASUREMENTS
      - ONEBIT_BITS_PER_SAMPLE
      - ONEBIT_STAGES
      - ONEBIT_TARGET_ERROR
      - ONEBIT_DICTIONARY
      - ONEBIT_SPARSITY
      - ONEBIT_SOLVER
      - ONEBIT_BATCH
      - ONEBIT_PART_SIZE
      - ONEBIT_MEMORY
      - ONEBIT_TIMEOUT
    healthcheck:
      test: [CMD, onebit, health]
      interval: 5s
      timeout: 10s
      start_period: 20s

  sensor:
    <<: *onebit
    command: [sensor, "${ONEBIT_INPUT:-ecg}", --connect, "tcp://controller:5555"]
    depends_on: [controller]
    working_dir: /signals
    volumes:
      - ${ONEBIT_SIGNALS:-.}:/signals:ro
    environment:
      - "ONEBIT_NAME=${ONEBIT_NAME:-{input}-{host}}"
      - ONEBIT_CHANNEL
      - ONEBIT_RATE
      - ONEBIT_DECIMAL
      - ONEBIT_FRAME
      - ONEBIT_INPUT_RANGE
      - ONEBIT_NORM_BOUND
      - ONEBIT_MATRIX
      - ONEBIT_SEED
      - ONEBIT_FRONT_END
      - ONEBIT_TIMEOUT
