// One sweep of some hierarchies under a Gaussian likelihood, as a list of steps.
#pragma once

#include "block.hpp"
#include "scales.hpp"
#include "shapes.hpp"

namespace grasp {

class Sweep {
 public:
  Acceptance acceptance;

  // `focus` is how often each coefficient has mattered, which sets its odds of being in the block.
  Sweep(uint64_t seed, const Schedule& schedule, std::vector<Hierarchy>& hierarchies, Regression& regression,
        const double* focus)
      : random_(seed),
        schedule_(schedule),
        hierarchies_(hierarchies),
        regression_(regression),
        focus_(focus) {}

  // Gives the factor by which σ has grown, or NaN if the caller must draw σ and the coefficients.
  double run(double dof) {
    for (Hierarchy& h : hierarchies_) {
      if (schedule_.shapes) update_shapes(random_, h, acceptance);
      if (schedule_.scales) update_scales(random_, h, regression_.z + h.first);
    }
    if (schedule_.passes) find_effects();
    if (regression_.size <= schedule_.block) {
      Block block(pieces(), regression_, schedule_);
      for (int pass = 1; pass <= schedule_.passes; ++pass) {
        move_hierarchies(false);
        for (int turn = 0; turn < schedule_.block_passes; ++turn) block.move(random_);
        if (schedule_.block_passes && (pass < schedule_.passes || !schedule_.solve)) block.draw(random_);
      }
      return schedule_.solve ? block.solve(random_, dof) : kNaN;
    }
    for (int pass = 0; pass < schedule_.passes; ++pass) {
      move_hierarchies(schedule_.columns);
      if (!schedule_.block_passes) continue;
      Block block(focused(pieces()), regression_, schedule_);
      for (int turn = 0; turn < schedule_.block_passes; ++turn) block.move(random_);
      block.draw(random_);
    }
    return kNaN;
  }

 private:
  void move_hierarchies(bool columns) {
    for (Hierarchy& h : hierarchies_) {
      for (int round = 0; round < schedule_.rounds; ++round) {
        move_top(h);
        for (int g = 0; g < h.groups(); ++g) {
          if (schedule_.fresh && !round && h.group.exists()) refresh_group(h, g);
          move_group(h, g);
          if (columns && h.local.exists()) update_columns(random_, h, g, regression_);
        }
      }
      move_top(h);
    }
  }

  int first_fixed() const { return hierarchies_.back().first + hierarchies_.back().local.size; }

  void find_effects() {
    auto set = [&](Column column) {
      double z = regression_.z[column.index];
      regression_.set(column.index, std::exp(column.loudness(regression_) / 2) * z, z);
    };
    for (Hierarchy& h : hierarchies_) {
      for (int part = 0; part < h.local.size; ++part) set({h.first + part, &h});
    }
    for (int j = first_fixed(); j < regression_.size; ++j) set({j, nullptr});
  }

  std::vector<Piece> pieces() const {
    std::vector<Piece> found;
    for (Hierarchy& h : hierarchies_) {
      for (int g = 0; g < h.groups(); ++g) {
        bool whole = h.size_of(g) && h.size_of(g) <= schedule_.largest_family;
        for (int i = 0; i < (whole ? 1 : h.size_of(g)); ++i) {
          found.push_back({{h.first + h.parts_of(g)[i], &h}, whole ? h.size_of(g) : 1, whole});
        }
      }
    }
    for (int j = first_fixed(); j < regression_.size; ++j) found.push_back({{j, nullptr}, 1, false});
    return found;
  }

  // As many pieces as fit in a block. The choice must not depend on the state, so warm-up sets the odds.
  std::vector<Piece> focused(const std::vector<Piece>& pieces) {
    const int count = int(pieces.size());
    std::vector<double> odds(count), wait(count);
    for (int k = 0; k < count; ++k) {
      for (int i = 0; i < pieces[k].size; ++i) odds[k] = std::max(odds[k], focus_[pieces[k].column(i).index]);
    }
    double least = 0.1 * std::accumulate(odds.begin(), odds.end(), 0.0) / count + 1e-300;
    for (int k = 0; k < count; k += kLanes) {
      store(wait.data(), k, count, -random_.log_uniform() / (load(odds.data(), k, count) + least));
    }
    std::vector<int> order(count);
    std::iota(order.begin(), order.end(), 0);
    const int most = std::min(count, schedule_.block);
    std::partial_sort(order.begin(), order.begin() + most, order.end(),
                      [&](int i, int j) { return wait[i] < wait[j]; });
    std::vector<Piece> chosen;
    for (int k = 0, size = 0; k < most && (size += pieces[order[k]].size) <= schedule_.block; ++k) {
      chosen.push_back(pieces[order[k]]);
    }
    return chosen;
  }

  void move_top(Hierarchy& h) {
    if (!h.group.exists() || !schedule_.of_top.steps) return;
    family_.read_groups(h, regression_);
    centred_.hold_groups(family_, h, regression_);
    if (transport_.run(random_, family_, schedule_.of_top, centred_))
      centred_.judge(random_, family_, regression_);
  }

  void move_group(Hierarchy& h, int g) {
    if (!schedule_.of_groups.steps) return;
    family_.read_parts(h, g, regression_);
    centred_.hold_parts(family_, h, g, regression_);
    if (transport_.run(random_, family_, schedule_.of_groups, centred_))
      centred_.judge(random_, family_, regression_);
  }

  // Propose all that is a group's own afresh from the prior. A group that is switched off mostly accepts.
  void refresh_group(Hierarchy& h, int g) {
    family_.read_parts(h, g, regression_);
    centred_.hold_parts(family_, h, g, regression_);
    double before = centred_.at(family_);
    family_.redraw(random_);
    if (random_.log_uniform()[0] < centred_.at(family_) - before)
      centred_.judge(random_, family_, regression_);
  }

  Random random_;
  const Schedule& schedule_;
  std::vector<Hierarchy>& hierarchies_;
  Regression& regression_;
  const double* focus_;
  Family family_;
  Transport transport_;
  Centred centred_;
};

}  // namespace grasp
