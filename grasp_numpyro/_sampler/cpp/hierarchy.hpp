// A hierarchy's scales and shapes, as views of the vector that `_updates/native.py` packs.
#pragma once

#include <numeric>
#include <vector>

#include "candidates.hpp"

namespace grasp {

// Reads a description's numbers in the order in which they were written.
struct Reader {
  const double* next;
  double number() { return *next++; }
  int count() { return int(number()); }
  Hyperprior hyperprior() { return {number() > 0, number(), number(), number(), number()}; }
};

// The local or the group scales.
struct Level {
  Law law;
  int size, sets;
  Hyperprior priors[2];
  double* x;           // log variances
  double* log_shapes;  // log a for each set, then log b

  Level(Reader& reader, double*& values)
      : law{Law::Kind(reader.count()), reader.number()},
        size(reader.count()),
        sets(reader.count()),
        priors{reader.hyperprior(), reader.hyperprior()},
        x(values),
        log_shapes(values + size) {
    values += size + 2 * sets;
  }

  bool exists() const { return law.kind != Law::kNone; }
  double& log_shape(int which, int set) const { return log_shapes[which * sets + (sets > 1 ? set : 0)]; }
  ScalePrior prior_of(int set) const { return {law, log_shape(0, set), log_shape(1, set)}; }
};

// A coefficient's prior variance is τ² δ² λ². Without a group level all parts are in one group, whose δ is 1.
struct Hierarchy {
  Hyperprior tau_prior;
  double* tau;  // log τ²
  Level group, local;
  int first;                 // the position of its first part among all coefficients
  const int* owner;          // the group of each part
  std::vector<int> members;  // the parts, group after group
  std::vector<int> starts;   // where each group begins among them, and where the last ends

  Hierarchy(Reader& reader, double*& values, int first, const int* owners)
      : tau_prior(reader.hyperprior()),
        tau(values++),
        group(reader, values),
        local(reader, values),
        first(first),
        owner(owners + first),
        members(local.size),
        starts(groups() + 1) {
    for (int part = 0; part < local.size; ++part) ++starts[owner[part]];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (int part = local.size; part--;) members[--starts[owner[part]]] = part;
  }

  int groups() const { return group.exists() ? group.size : 1; }
  int size_of(int g) const { return starts[g + 1] - starts[g]; }
  const int* parts_of(int g) const { return members.data() + starts[g]; }
  // log(τ²δ²), and log(τ²δ²λ²).
  double above(int g) const { return *tau + (group.exists() ? group.x[g] : 0); }
  double log_variance(int part) const { return above(owner[part]) + local.x[part]; }
};

}  // namespace grasp
