// Moves along the ridges of the hierarchy: a scale grows by s, and those under it shrink by s.
//
// No prior variance changes, so only the scales' priors matter. Each move is a Gibbs step among four evenly
// spaced values of s, with the present one at a random place among them (Liu and Sabatti, 2000).
#pragma once

#include "hierarchy.hpp"

namespace grasp {

template <class LogPrior>
double draw_shift(Random& random, LogPrior log_prior) {
  const Lanes u = random.uniform();
  const double spacing = 4 * std::exp(-3.5 * u[0]);
  const Lanes shifts = spacing * (Lanes{0, 1, 2, 3} - std::floor(4 * u[1]));
  Lanes score = log_prior(shifts);
  score = score < kInfinity ? score : all(-kInfinity);
  const Lanes weight = exp(score - std::max(std::max(score[0], score[1]), std::max(score[2], score[3])));
  double point = u[2] * sum(weight);
  for (int lane = 0; lane < kLanes; ++lane) {
    if ((point -= weight[lane]) < 0) return shifts[lane];
  }
  return 0;
}

// The log prior of one scale of a level, less each of some shifts.
GRASP_INLINE Lanes shifted_log_prior(const Level& level, int i, int set, Lanes shifts) {
  const Lanes shapes = exp(Lanes{level.log_shape(0, set), level.log_shape(1, set), 0, 0});
  return level.law.log_kernel(level.x[i] - shifts, all(shapes[0]), all(shapes[1]));
}

// A group's δ against the λ of its parts.
inline void shift_group(Random& random, Hierarchy& h, int g) {
  if (!h.group.learned || !h.local.learned) return;
  const Grouping& groups = *h.groups;
  const int *parts = groups.parts_of(g), size = groups.size_of(g);
  const double shift = draw_shift(random, [&](Lanes shifts) {
    Lanes total = shifted_log_prior(h.group, g, g, -shifts);
    for (int i = 0; i < size; ++i)
      total += shifted_log_prior(h.local, parts[i], groups.cell_of(parts[i]), shifts);
    return total;
  });
  h.group.x[g] += shift;
  for (int i = 0; i < size; ++i) h.local.x[parts[i]] -= shift;
}

// τ against the δ of one layer, and the λ of the parts that it leaves out. Where the δ are held, that is all.
inline void shift_tau(Random& random, Hierarchy& h, int layer) {
  if (!h.tau_prior.learned) return;
  const Grouping& groups = *h.groups;
  std::vector<int> shifted_groups, shifted_parts;
  for (int g = 0; g < groups.count && h.group.learned; ++g) {
    if (groups.layer_of(g) == layer) shifted_groups.push_back(g);
  }
  for (int part = 0; part < groups.parts; ++part) {
    if (!h.group.learned || groups.group_in(layer, part) == groups.count) shifted_parts.push_back(part);
  }
  if (!shifted_parts.empty() && !h.local.learned) return;
  const double shift = draw_shift(random, [&](Lanes shifts) {
    Lanes total = h.tau_prior.log_density((*h.tau + shifts) / 2);
    for (int g : shifted_groups) total += shifted_log_prior(h.group, g, g, shifts);
    for (int part : shifted_parts) total += shifted_log_prior(h.local, part, groups.cell_of(part), shifts);
    return total;
  });
  *h.tau += shift;
  for (int g : shifted_groups) h.group.x[g] -= shift;
  for (int part : shifted_parts) h.local.x[part] -= shift;
}

}  // namespace grasp
