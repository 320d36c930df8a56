// The rule of docs/arithmetic.md, at one decision per clock. TICKS is per sample, and NOISE is rms, in
// whole codes. At each rising edge with `tick` high, `above` must be the comparator's answer to `dac`.
`timescale 1ns / 1ps
module tracker #(parameter BITS = 12, TICKS = 8, NOISE = 0) (
    input wire clock, reset, tick, above,
    output wire [BITS-1:0] dac
);
    localparam RANGE_BITS = 28, HALF = 1 << (BITS - 1), MOST_STEP = 1 << (RANGE_BITS - 2);
    localparam LEAST_STEP = (NOISE < 1 ? 1 : NOISE < HALF ? NOISE : HALF) << (RANGE_BITS - BITS - 1);
    // One hexadecimal digit for each shift.
    localparam [19:0] SHIFTS = TICKS >= 32 ? 20'h33485 : TICKS >= 12 ? 20'h32366
                             : TICKS >= 6 ? 20'h32225 : TICKS >= 3 ? 20'h31532 : 20'h41625;
    localparam SHRINK = SHIFTS[19:16], SLOPE_GAIN = SHIFTS[15:12], CURVE_GAIN = SHIFTS[11:8],
               SLOPE_LEAK = SHIFTS[7:4], CURVE_LEAK = SHIFTS[3:0];

    reg [RANGE_BITS-1:0] position;
    reg [RANGE_BITS-2:0] step;
    reg signed [31:0] slope, curve;
    reg last, repeated;
    assign dac = position[RANGE_BITS-1-:BITS];

    wire [RANGE_BITS-2:0] smaller = step - (step >> SHRINK), larger = step + (step >> 1);
    wire [RANGE_BITS-2:0] next_step = above != last ? (smaller > LEAST_STEP ? smaller : LEAST_STEP)
                                    : repeated ? (larger < MOST_STEP ? larger : MOST_STEP) : step;
    wire signed [31:0] size = next_step, push = above ? size : -size;
    wire signed [31:0] pushed_slope = slope + (push >>> SLOPE_GAIN);
    wire signed [31:0] pushed_curve = curve + (push >>> CURVE_GAIN);
    wire [31:0] moved = position + push + pushed_slope;
    wire clipped = |moved[31:RANGE_BITS];

    always @(posedge clock)
        if (reset) begin
            position <= 1 << (RANGE_BITS - 1);
            step <= MOST_STEP;
            {slope, curve, repeated} <= 0;
            last <= 1;
        end else if (tick) begin
            step <= next_step;
            last <= above;
            if (clipped) begin
                position <= {RANGE_BITS{!moved[31]}};
                {slope, curve, repeated} <= 0;
            end else begin
                position <= moved[RANGE_BITS-1:0];
                slope <= pushed_slope + pushed_curve - (pushed_slope >>> SLOPE_LEAK);
                curve <= pushed_curve - (pushed_curve >>> CURVE_LEAK);
                repeated <= above == last;
            end
        end
endmodule
