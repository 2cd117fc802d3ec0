// A max-log demapper for one or two streams of BPSK to 64-QAM, at one or two antennas.
// docs/fixed-point.md is its specification.
//
// It takes a tone, whitens it, and then tries 16 points of the first stream in each cycle. Once that point
// is fixed, the second stream's two axes are independent. It is written to be read, and is not pipelined.
module demapper #(
    parameter WORD = 16,  // Inputs are sign-extended to this, and have at most as many fractional bits.
    parameter LANES = 16
) (
    input clock,
    // These hold for a frame.
    input [1:0] antennas,
    input [1:0] streams,
    input [2:0] bits,
    input [4:0] received_fraction,
    input [4:0] channel_fraction,
    input [4:0] noise_fraction,
    input [4:0] llr_whole,
    input [4:0] llr_fraction,
    // These are taken at an edge where `start` is set. Each complex number is its real part, then the other.
    input start,
    input signed [WORD-1:0] received[2][2],
    input signed [WORD-1:0] channel[2][2][2],
    input signed [WORD-1:0] noise[2],
    input signed [WORD-1:0] prior[2][6],
    // `done` is set for one cycle, in which `start` may be set again.
    output reg done,
    output reg signed [WORD-1:0] llr[2][6]
);
  localparam FINE = 16, WHITENED = 10, SCORE = 2 * WHITENED;
  typedef logic signed [63:0] number;
  localparam number NEVER = -(64'sd1 <<< 61), LIMIT = 64'sd64 <<< SCORE;

  number y[2][2], g[2][2][2], priors[2][6];
  number best[2][6][2];  // For each bit: the best score with it clear, and with it set.
  int point, points;
  reg busy = 0;

  wire [1:0] depth = 2'((bits + 3'd1) >> 1);  // The bits of an axis. BPSK has no Q axis.

  // From `from` fractional bits to `to`: to the nearest step, and a tie to the even one.
  function automatic number rounded(number value, int from, int to);
    number shift = number'(from) - number'(to);
    if (shift <= 0) return value <<< -shift;
    return (value + (64'sd1 <<< (shift - 1)) - 1 + (value >>> shift & 1)) >>> shift;
  endfunction

  function automatic number limited(number value, number least, number most);
    return value < least ? least : value > most ? most : value;
  endfunction

  function automatic number larger(number a, number b);
    return a > b ? a : b;
  endfunction

  // 1 / sqrt(noise), rounded down. A chip would have a table.
  function automatic number inverse_root(number word);
    number square = (64'sd1 <<< (2 * FINE + noise_fraction)) / larger(word, 1), root = 0;
    for (int place = 24; place >= 0; place--) begin
      number trial = root | 64'sd1 <<< place;
      if (trial * trial <= square) root = trial;
    end
    return root;
  endfunction

  // Half the spacing of the levels.
  function automatic number unit();
    return bits == 1 ? 65536 : bits == 2 ? 46341 : bits == 4 ? 20724 : 10112;
  endfunction

  // The odd number that an axis's Gray label stands for.
  function automatic number level(int label);
    int odd = 2 * (label ^ label >> 1 ^ label >> 2) - (1 << depth) + 1;
    return number'(odd);
  endfunction

  function automatic bit bit_of(int label, int place, int count);
    return label[count-1-place];
  endfunction

  // Tries one point of the first stream, or with one stream none, and all points of the last.
  task automatic try_point(int label);
    number rest[2][2], matched[2], terms[2][8], tops[2], power = 0, total = 0;
    number i = level(label >> bits / 2), q = bits == 1 ? 0 : level(label & (1 << depth) - 1);
    bit last = streams == 2;
    matched = '{0, 0};
    for (int row = 0; row < antennas; row++) begin
      rest[row] = y[row];
      if (last) begin
        rest[row][0] -= g[row][0][0] * i - g[row][0][1] * q;
        rest[row][1] -= g[row][0][1] * i + g[row][0][0] * q;
      end
      total -= rest[row][0] * rest[row][0] + rest[row][1] * rest[row][1];
      power += g[row][last][0] * g[row][last][0] + g[row][last][1] * g[row][last][1];
      matched[0] += g[row][last][0] * rest[row][0] + g[row][last][1] * rest[row][1];
      matched[1] += g[row][last][0] * rest[row][1] - g[row][last][1] * rest[row][0];
    end
    for (int place = 0; place < bits; place++)
    if (last && bit_of(label, place, int'(bits))) total += priors[0][place];

    for (int axis = 0; axis < (bits == 1 ? 1 : 2); axis++) begin
      tops[axis] = NEVER;
      for (int own = 0; own < 1 << depth; own++) begin
        terms[axis][own] = (2 * matched[axis] - power * level(own)) * level(own);
        for (int place = 0; place < depth; place++)
        if (bit_of(own, place, int'(depth))) terms[axis][own] += priors[last][axis*depth+place];
        tops[axis] = larger(tops[axis], terms[axis][own]);
      end
      total += tops[axis];
    end

    for (int place = 0; place < bits; place++) begin
      int axis = place / int'(depth);
      bit value = bit_of(label, place, int'(bits));
      if (last) best[0][place][value] = larger(best[0][place][value], total);
      for (int own = 0; own < 1 << depth; own++) begin
        value = bit_of(own, place % int'(depth), int'(depth));
        best[last][place][value] = larger(best[last][place][value], total - tops[axis] + terms[axis][own]);
      end
    end
  endtask

  task automatic whiten();
    for (int row = 0; row < 2; row++) begin
      number weight = inverse_root(number'(noise[row]));
      number scaled = rounded(weight * unit(), 2 * FINE, FINE);
      for (int part = 0; part < 2; part++) begin
        y[row][part] = rounded(received[row][part] * weight, FINE + int'(received_fraction), WHITENED);
        for (int stream = 0; stream < 2; stream++)
        g[row][stream][part] = rounded(channel[row][stream][part] * scaled, FINE + int'(channel_fraction), WHITENED);
      end
    end
    for (int stream = 0; stream < 2; stream++)
    for (int place = 0; place < 6; place++) begin
      priors[stream][place] = rounded(number'(prior[stream][place]), int'(llr_fraction), SCORE);
      best[stream][place]   = '{NEVER, NEVER};
    end
  endtask

  function automatic number extrinsic(int stream, int place);
    number top = 64'sd1 <<< (llr_whole + llr_fraction - 1);
    number exact = best[stream][place][1] - best[stream][place][0] - priors[stream][place];
    return limited(rounded(limited(exact, -LIMIT, LIMIT), SCORE, int'(llr_fraction)), -top, top - 1);
  endfunction

  always @(posedge clock) begin
    done <= 0;
    if (busy) begin
      for (int lane = 0; lane < LANES; lane++) if (point + lane < points) try_point(point + lane);
      point <= point + LANES;
      if (point + LANES >= points) begin
        foreach (llr[stream, place]) llr[stream][place] = WORD'(extrinsic(stream, place));
        busy <= 0;
        done <= 1;
      end
    end else if (start) begin
      whiten();
      point  <= 0;
      points <= streams == 2 ? 1 << bits : 1;
      busy   <= 1;
    end
  end
endmodule
