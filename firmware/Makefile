OUT ?= build
CORE := $(wildcard sensor/*.c)
SOURCES := $(CORE) $(wildcard sensor/*.h)
FLAGS := -std=c99 -pedantic -Wall -Wextra -Werror -Isensor

.PHONY: cortex-m testbench

$(OUT)/sensor: $(SOURCES) host/main.c | $(OUT)
	$(CC) $(FLAGS) -O2 $(CFLAGS) -o $@ $(CORE) host/main.c

# The core as one object, to link with your hardware layer.
cortex-m: $(SOURCES) | $(OUT)
	arm-none-eabi-gcc $(FLAGS) -Os -mcpu=cortex-m0 -mthumb -nostdlib -r -fstack-usage \
		-o $(OUT)/sensor-m0.o $(CORE)
	arm-none-eabi-size $(OUT)/sensor-m0.o

# VECTORS is a folder from `onebit export --reference`.
testbench: | $(OUT)
	iverilog -g2012 -I $(VECTORS) -o $(OUT)/testbench verilog/sensor.v verilog/testbench.v
	cd $(VECTORS) && vvp $(abspath $(OUT))/testbench

$(OUT):
	mkdir -p $@
