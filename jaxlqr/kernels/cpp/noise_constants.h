// The constants of noise.py's random numbers, for noise.h and thread_walk.h.
#pragma once

enum Kind { kGaussian, kUniform, kRademacher };
constexpr unsigned kExplorationStream = 1 << 18;

constexpr unsigned kRounds = 13, kParity = 0x1BD11BDA, kRotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};

constexpr float kSincSeries[] = {0.999999996, -0.166666579, 0.00833305017, -0.000198090174, 2.60510763e-06};
constexpr float kCosineSeries[] = {0.999999953, -0.499999048, 0.0416635732, -0.00138536295, 2.31524167e-05};
constexpr float kLogSeries[] = {-1.99999995, 0.999999928,  -0.666683866, 0.500027044, -0.399118667,
                                0.331559858, -0.299548026, 0.285385164,  -0.170666261};
constexpr int kRootHalfBits = 0x3F3504F3;
constexpr float kLogOfQuarter = -1.3862943611198906, kAngleOfOneBit = 3.141592653589793 * 0x1p-32;
constexpr float kUniformWidth = 1.7320508075688772 * 0x1p-31;
