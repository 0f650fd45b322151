// One sweep of some hierarchies under a Gaussian likelihood, as a list of steps. See docs/sampler.md.
#pragma once

#include "birth_death.hpp"
#include "block.hpp"
#include "mirror.hpp"
#include "noise.hpp"
#include "scales.hpp"
#include "shapes.hpp"
#include "shifts.hpp"

namespace grasp {

class Sweep {
 public:
  Acceptance acceptance;

  // `relevance` sets each column's odds of being in the block. Where the schedule has batches, only `batch`
  // of the local moves is run, and the number after the last stands for the moves of the group level.
  Sweep(uint64_t seed, const Schedule& schedule, std::vector<Hierarchy>& hierarchies, Regression& regression,
        const double* relevance, int batch)
      : random_(seed),
        schedule_(schedule),
        hierarchies_(hierarchies),
        regression_(regression),
        gram_(regression),
        relevance_(relevance),
        batch_(batch),
        order_{schedule.reversible && random_.uniform()[0] < 0.5} {}

  // Gives the factor by which σ has grown, or NaN if the caller is to draw σ and the coefficients.
  double run(double dof) {
    for (Hierarchy& h : hierarchies_) {
      if (schedule_.shapes) update_shapes(random_, h, acceptance);
      if (schedule_.scales) update_scales(random_, h, regression_.z + h.first);
    }
    if (schedule_.passes) find_effects();
    if (regression_.is_partial() || regression_.size <= schedule_.block_size) return run_with_one_block(dof);
    order_.for_each(schedule_.passes, [&](int) {
      order_.in_turn([&] { move_hierarchies(true); }, [&] { visit_random_blocks(); });
    });
    if (!regression_.is_wide()) return kNaN;
    if (schedule_.birth_death) BirthDeath(random_, schedule_, regression_, relevance_, dof).run(hierarchies_);
    if (random_.uniform()[0] * schedule_.draw_period < 1) return kNaN;
    return dof > 0 ? move_sigma(random_, regression_, dof) : 1;
  }

 private:
  // The block holds every column that the likelihood covers.
  double run_with_one_block(double dof) {
    Block block(covered(all_segments(kByCells), regression_), {}, regression_, gram_, schedule_, order_);
    const bool final_draw = schedule_.final_draw && !regression_.is_partial();
    order_.for_each(schedule_.passes, [&](int pass) {
      const bool last = pass + 1 == schedule_.passes;
      order_.in_turn([&] { move_hierarchies(regression_.is_partial()); },
                     [&] { visit(block, !(last && final_draw)); });
    });
    return final_draw ? block.draw_with_sigma(random_, dof) : kNaN;
  }

  void visit(Block& block, bool then_draw) {
    if (!schedule_.block_passes) return;
    auto move_and_draw = [&] {
      order_.in_turn([&] { visit_overlapping_layer(block); },
                     [&] { block.move(random_, schedule_.block_passes); });
      if (then_draw) block.draw(random_);
    };
    // No joint draw of all coefficients follows a proposal.
    order_.in_turn(move_and_draw, [&] {
      if (schedule_.reversible) block.draw_held(random_);
    });
  }

  void visit_random_blocks() {
    if (!schedule_.block_passes) return;
    const std::vector<Segment> all = all_segments(kByCells);
    const std::vector<double> odds = odds_of(all, relevance_, schedule_);
    ActiveSet active(regression_);
    if (schedule_.active_columns) active.add(all);
    for (int turn = 0; turn < schedule_.blocks + schedule_.quick_blocks; ++turn) {
      const std::vector<Segment> chosen = choose_segments(random_, all, odds, schedule_.block_size);
      active.remove(chosen);
      const int most = turn < schedule_.blocks ? schedule_.active_columns : schedule_.quick_columns;
      Block block(chosen, active.largest(most), regression_, gram_, schedule_, order_);
      visit(block, true);
      if (schedule_.active_columns) active.add(chosen);
    }
  }

  // Where a block holds every column, cut it again by a random layer of the groups that are not cells.
  void visit_overlapping_layer(const Block& block) {
    int first = INT_MAX, end = 0;
    for (const Hierarchy& h : hierarchies_) {
      if (!h.groups->overlaps() || !h.group.learned) continue;
      first = std::min(first, int(h.groups->partition > 0)), end = std::max(end, h.groups->layers);
    }
    if (!end || block.size() < regression_.size) return;
    const int layer = first + int(random_.uniform()[0] * (end - first));
    Block(all_segments(layer), {}, regression_, gram_, schedule_, order_).move(random_, 1);
  }

  std::vector<Segment> all_segments(int layer) const {
    return segments(hierarchies_, regression_.size, schedule_, layer);
  }

  void find_effects() {
    std::vector<int> indexes(regression_.size);
    std::vector<double> effects(regression_.size);
    auto find = [&](Column column) {
      const int j = indexes[column.index] = column.index;
      effects[j] = std::exp(column.log_snr(regression_) / 2) * regression_.z[j];
    };
    int j = 0;
    for (Hierarchy& h : hierarchies_) {
      for (int part = 0; part < h.local.size; ++part) find({j++, &h});
    }
    for (; j < regression_.size; ++j) find({j, nullptr});
    regression_.set(regression_.size, indexes.data(), effects.data(), regression_.z);
  }

  bool in_batch(int number) const { return !schedule_.batches || number % schedule_.batches == batch_; }

  // The moves with the coefficients partly centred, and if asked those of single columns.
  void move_hierarchies(bool columns) {
    if (!schedule_.rounds) return;
    order_.for_each(int(hierarchies_.size()), [&](int number) {
      Hierarchy& h = hierarchies_[number];
      const Grouping& groups = *h.groups;
      // Odd turns are the groups', and the group level has the turns before and after each.
      order_.for_each(2 * schedule_.rounds + 1, [&](int turn) {
        if (turn % 2 == 0) return move_group_level(h);
        order_.for_each(groups.count + !groups.partition, [&](int g) {
          if (schedule_.local_period > 1 && random_.uniform()[0] * schedule_.local_period > 1) return;
          if (groups.is_cell(g)) return move_cell(h, g, turn == 1, columns);
          if (in_batch(g)) move_overlapping_group(h, g);
        });
      });
    });
  }

  void move_cell(Hierarchy& h, int g, bool first_round, bool columns) {
    order_.in_turn(
        [&] {
          if (schedule_.prior_proposals && first_round && in_batch(g)) propose_from_prior(h, g);
        },
        [&] {
          if (in_batch(g)) move_parts(h, g, schedule_.local_level);
        },
        [&] {
          if (in_batch(g) && schedule_.mirrors) mirror_parts(h, g);
        },
        [&] {
          if (!columns || !schedule_.local_candidates || !h.local.learned) return;
          update_columns(random_, h, g, regression_, order_, [&](int part) { return in_batch(part); });
        });
  }

  // The λ of such a group belong to several cells, so its δ moves alone or against them all.
  void move_overlapping_group(Hierarchy& h, int g) {
    order_.in_turn([&] { order_.for_each(schedule_.shifts, [&](int) { shift_group(random_, h, g); }); },
                   [&] {
                     if (!schedule_.group_candidates) return;
                     set_.read_parts(h, g, regression_), centred_.hold_parts(set_, h, regression_);
                     if (moves_.choose_parent(random_, set_, centred_)) accept_or_reject();
                   });
  }

  void move_group_level(Hierarchy& h) {
    const Grouping& groups = *h.groups;
    if (!groups.count || (schedule_.batches && batch_ < schedule_.batches)) return;
    // Where one set of scales holds all δ and τ, its moves follow their ridge.
    const bool one_set = h.group.learned && h.group.common_shapes;
    const int layers = h.group.learned ? groups.layers : 1;
    order_.in_turn(
        [&] {
          if (one_set) return move_groups(h, [&] { set_.read_groups(h, regression_); });
          if (groups.partition) move_parts(h, groups.count, schedule_.group_level);
        },
        [&] {
          if (one_set || !h.group.learned || !h.group.learns_shapes()) return;
          order_.for_each(groups.count,
                          [&](int g) { move_groups(h, [&] { set_.read_group(h, g, regression_); }); });
        },
        [&] {
          if (one_set && layers == 1) return;
          order_.for_each(layers * schedule_.shifts, [&](int turn) { shift_tau(random_, h, turn % layers); });
        });
  }

  void move_parts(Hierarchy& h, int g, const JointMoves& moves) {
    if (!moves.steps) return;
    set_.read_parts(h, g, regression_), centred_.hold_parts(set_, h, regression_);
    if (moves_.run(random_, set_, moves, centred_)) accept_or_reject();
  }

  void mirror_parts(Hierarchy& h, int g) {
    set_.read_parts(h, g, regression_);
    if (!Mirror::applies(set_)) return;
    centred_.hold_parts(set_, h, regression_);
    bool moved = false;
    for (int turn = 0; turn < schedule_.mirrors; ++turn) moved |= mirror_.run(random_, set_, centred_);
    if (moved) accept_or_reject();
  }

  template <class Read>
  void move_groups(Hierarchy& h, Read read) {
    if (!schedule_.group_level.steps) return;
    read(), centred_.hold_groups(set_, h, regression_);
    if (moves_.run(random_, set_, schedule_.group_level, centred_)) accept_or_reject();
  }

  // An independence proposal of all that is a group's own. A group that is switched off mostly accepts.
  void propose_from_prior(Hierarchy& h, int g) {
    set_.read_parts(h, g, regression_);
    if (!set_.can_redraw()) return;
    centred_.hold_parts(set_, h, regression_);
    double before = centred_.at(set_);
    set_.redraw(random_);
    if (random_.log_uniform()[0] < centred_.at(set_) - before) accept_or_reject();
  }

  void accept_or_reject() { centred_.accept_or_reject(random_, set_, regression_); }

  Random random_;
  const Schedule& schedule_;
  std::vector<Hierarchy>& hierarchies_;
  Regression& regression_;
  Gram gram_;
  const double* relevance_;
  const int batch_;
  const Order order_;
  ScaleSet set_;
  JointMover moves_;
  Mirror mirror_;
  Centred centred_;
};

}  // namespace grasp
