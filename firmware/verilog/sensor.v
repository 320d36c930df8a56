// The digital side of a onebit sensor: the row of A, the DAC's code, and the packed decisions.
// Assert `start` for a clock. The analogue side has the next clock to settle, and is then read.
module sensor #(
    parameter FRAME = 64,  // at most 256
    parameter DAC_BITS = 12,
    parameter [63:0] SEED = 0
) (
    input clock,
    input reset,
    input start,
    input last,  // this decision ends its block, so its byte is sent as it is
    input [31:0] row_number,
    input [DAC_BITS-1:0] code,
    output reg [FRAME-1:0] weights,  // 1 for +1 and 0 for -1
    output reg [DAC_BITS-1:0] dac,
    input comparator,
    output reg [7:0] packed_bits,  // the earliest decision in bit 0
    output reg packed_valid
);
  // Philox4x64-10, unrolled for clarity. A real design would take a round, or less, a clock.
  function automatic [255:0] philox(input [63:0] number);
    reg [127:0] p, q;
    reg [63:0] k0, k1;
    integer round;
    begin
      philox = {192'd0, number};
      k0 = SEED;
      k1 = 0;
      for (round = 0; round < 10; round = round + 1) begin
        p = 128'hD2E7470EE14C6C93 * philox[63:0];
        q = 128'hCA5A826395121157 * philox[191:128];
        philox = {p[63:0], p[127:64] ^ philox[255:192] ^ k1, q[63:0], q[127:64] ^ philox[127:64] ^ k0};
        k0 = k0 + 64'h9E3779B97F4A7C15;
        k1 = k1 + 64'hBB67AE8584CAA73B;
      end
    end
  endfunction

  reg settling, ending;
  reg [2:0] filled;

  always @(posedge clock) begin
    settling <= start && !reset;
    packed_valid <= settling && (ending || filled == 7);
    if (start) begin
      weights <= philox({32'd0, row_number});
      dac <= code;
      ending <= last;
    end
    if (reset) filled <= 0;
    else if (settling) begin
      packed_bits <= (filled ? packed_bits : 8'd0) | {7'd0, comparator} << filled;
      filled <= ending ? 3'd0 : filled + 3'd1;
    end
  end
endmodule
