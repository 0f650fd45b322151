// What a sweep does and how often. `_sampler/schedule.py` describes each setting.
#pragma once

#include "arguments.hpp"
#include "lanes.hpp"

namespace grasp {

// So many joint moves, each of a kind drawn with equal chances. The arrays have an entry for each kind.
struct JointMoves {
  int steps, kinds;
  const double *a_step, *b_step, *parent_step, *threshold;
  const int32_t *keep_quantiles, *keep_centre, *keep_largest;

  explicit JointMoves(const Arguments& settings)
      : steps(settings.count("steps")), kinds(settings.length<double>("a_step")) {
    settings.require(kinds > 0, "a_step", "is empty");
    auto numbers = [&](const char* name) { return settings.array<const double>(name, kinds).data; };
    auto flags = [&](const char* name) { return settings.indexes(name, 1, kinds).data; };
    a_step = numbers("a_step"), b_step = numbers("b_step"), parent_step = numbers("parent_step");
    threshold = numbers("threshold"), keep_quantiles = flags("keep_quantiles");
    keep_centre = flags("keep_centre"), keep_largest = flags("keep_largest");
  }
};

struct Schedule {
  bool shapes, scales, prior_proposals, local_candidates, group_candidates, final_draw, reversible;
  int passes, rounds, shifts, batches, block_passes, block_size, largest_collapsed, blocks, active_columns,
      redraws;
  int quick_blocks, quick_columns, birth_death, draw_period, local_period, mirrors;
  JointMoves local_level, group_level, collapsed;

  explicit Schedule(const Arguments& settings)
      : shapes(settings.flag("shapes")),
        scales(settings.flag("scales")),
        prior_proposals(settings.flag("prior_proposals")),
        local_candidates(settings.flag("local_candidates")),
        group_candidates(settings.flag("group_candidates")),
        final_draw(settings.flag("final_draw")),
        reversible(settings.flag("reversible")),
        passes(settings.count("passes")),
        rounds(settings.count("rounds")),
        shifts(settings.count("shifts")),
        batches(settings.count("batches")),
        block_passes(settings.count("block_passes")),
        block_size(settings.count("block_size", 1 << 14)),
        largest_collapsed(settings.count("largest_collapsed")),
        blocks(settings.count("blocks")),
        active_columns(settings.count("active_columns", 1 << 14)),
        redraws(settings.count("redraws")),
        quick_blocks(settings.count("quick_blocks")),
        quick_columns(settings.count("quick_columns", 1 << 14)),
        birth_death(settings.count("birth_death")),
        draw_period(settings.count("draw_period")),
        local_period(settings.count("local_period")),
        mirrors(settings.count("mirrors")),
        local_level(settings.section("local_level")),
        group_level(settings.section("group_level")),
        collapsed(settings.section("collapsed")) {
    settings.require(!reversible || !(shapes || scales || final_draw || birth_death), "reversible",
                     "rules out the paper's updates, births and deaths, and the final draw");
    settings.require(draw_period <= 1 || (passes && !birth_death), "draw_period",
                     "needs passes, and no births");
  }
};

}  // namespace grasp
