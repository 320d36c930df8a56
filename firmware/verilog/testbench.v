// Plays the vectors of `onebit export --reference` through the sensor and an ideal comparator.
module testbench;
  `include "vectors.vh"

  reg signed [31:0] samples[0:FRAMES*FRAME-1];  // twice each centred sample
  reg [31:0] frames[0:DECISIONS-1], row_numbers[0:DECISIONS-1], codes[0:DECISIONS-1];
  reg [FRAME-1:0] rows[0:DECISIONS-1];
  reg lasts[0:DECISIONS-1], decisions[0:DECISIONS-1];
  reg [7:0] bytes[0:BYTES-1];

  reg clock = 0, reset = 1, start = 0, comparator;
  integer i = 0, j, sent = 0;
  reg signed [63:0] sum;
  reg [30:0] code_sum = 0;  // a wrong code need not change its decision
  wire [FRAME-1:0] weights;
  wire [DAC_BITS-1:0] dac;
  wire [7:0] packed_bits;
  wire packed_valid;

  sensor #(FRAME, DAC_BITS, SEED) under_test (
      clock, reset, start, lasts[i], row_numbers[i], codes[i][DAC_BITS-1:0],
      weights, dac, comparator, packed_bits, packed_valid
  );

  task tick;
    begin
      #1 clock = 1;
      #1 clock = 0;
    end
  endtask

  initial begin
    $readmemh("samples.hex", samples);
    $readmemh("frames.hex", frames);
    $readmemh("row_numbers.hex", row_numbers);
    $readmemh("codes.hex", codes);
    $readmemh("rows.hex", rows);
    $readmemh("lasts.hex", lasts);
    $readmemh("decisions.hex", decisions);
    $readmemh("packed.hex", bytes);
    tick;
    reset = 0;
    for (i = 0; i < DECISIONS; i = i + 1) begin
      start = 1;
      tick;
      start = 0;
      if (weights !== rows[i]) $fatal(1, "FAIL: vector %0d has another row", i);
      code_sum = code_sum + dac;
      sum = 0;
      for (j = 0; j < FRAME; j = j + 1)
        sum = sum + (weights[j] ? 1 : -1) * samples[(frames[i]-FIRST_FRAME)*FRAME+j];
      comparator = sum / 2.0 >= DAC_LOW + dac * DAC_STEP;
      if (comparator !== decisions[i]) $fatal(1, "FAIL: vector %0d has another decision", i);
      tick;
      if (packed_valid) begin
        if (packed_bits !== bytes[sent]) $fatal(1, "FAIL: byte %0d differs", sent);
        sent = sent + 1;
      end
    end
    if (code_sum !== CODE_SUM) $fatal(1, "FAIL: the DAC was given other codes");
    if (sent != BYTES) $fatal(1, "FAIL: %0d bytes, not %0d", sent, BYTES);
    $display("PASS: %0d decisions", DECISIONS);
    $finish;
  end
endmodule
