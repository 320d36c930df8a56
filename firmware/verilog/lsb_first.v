// The lsb-first search of docs/arithmetic.md, at one decision per clock.
// Raise `start` for a clock once a sample is held. While `busy`, `above` must be the comparator's
// answer to `dac` at each rising edge. When `busy` falls, `code` is the sample's.
`timescale 1ns / 1ps
module lsb_first #(parameter BITS = 12) (
    input wire clock, reset, start, above,
    output wire busy,
    output wire [BITS-1:0] dac,
    output reg [BITS-1:0] code
);
    // The sample lies in the cells low to top. `code` is the last sample's until this one is found.
    reg [BITS-1:0] low, top;
    assign busy = low != top;

    // One bit wider, since each may lie just outside the range.
    wire [BITS:0] high = top + 1'b1;
    wire [BITS:0] upward = {1'b0, low | (low - 1'b1)} + 1'b1;
    wire [BITS:0] downward = high & {1'b0, top};
    wire [BITS:0] outward = low > code ? upward : downward;
    wire [BITS:0] twice_middle = low + high;

    assign dac = low <= code && code <= top ? code + (low == code)
               : low < outward && outward < high ? outward[BITS-1:0]
               : twice_middle[BITS:1];

    wire [BITS-1:0] next_low = above ? dac : low, next_top = above ? top : dac - 1'b1;

    always @(posedge clock)
        if (reset) begin
            {low, top} <= 0;
            code <= 1 << (BITS - 1);
        end else if (busy) begin
            {low, top} <= {next_low, next_top};
            if (next_low == next_top) code <= next_low;
        end else if (start)
            {low, top} <= {{BITS{1'b0}}, {BITS{1'b1}}};
endmodule
