// What Python can ask of the engine. Each operation reads its arguments by name, and so checks them.
#pragma once

#include "products.hpp"
#include "sweep.hpp"

namespace grasp {

// The hierarchies "hierarchy0", "hierarchy1" and so on, with an entry for each copy in a plate.
// Given `outputs`, their values are copied there, to be updated in place.
inline std::vector<Hierarchy> read_hierarchies(const Call& call, int columns, const Arguments* outputs) {
  std::vector<Hierarchy> found;
  const int count = call.settings.count("hierarchies");
  for (int number = 0, first = 0; number < count; ++number) {
    const std::string name = "hierarchy" + std::to_string(number);
    const Arguments settings = call.settings.section(name), inputs = call.inputs.section(name);
    const int copies = settings.count("copies");
    Hierarchy h(settings, inputs);
    settings.require(size_t(copies) * h.local.size <= size_t(columns - first), "local.size",
                     "exceeds the number of coefficients");
    const size_t start = found.size();
    for (int copy = 0; copy < copies; ++copy, first += h.local.size) h.first = first, found.push_back(h);
    if (!outputs) continue;
    const Arguments results = outputs->section(name);
    auto attach = [&](const char* array, size_t size, auto field) {
      double* values = results.array<double>(array, copies * size).data;
      std::copy_n(inputs.array<const double>(array, copies * size).data, copies * size, values);
      for (int copy = 0; copy < copies; ++copy) field(found[start + copy]) = values + copy * size;
    };
    attach("tau", 1, [](Hierarchy& each) -> double*& { return each.tau; });
    attach("group", h.group.size, [](Hierarchy& each) -> double*& { return each.group.x; });
    attach("local", h.local.size, [](Hierarchy& each) -> double*& { return each.local.x; });
    attach("group_shapes", 2 * h.group.sets,
           [](Hierarchy& each) -> double*& { return each.group.log_shapes; });
    attach("local_shapes", 2 * h.local.sets,
           [](Hierarchy& each) -> double*& { return each.local.log_shapes; });
  }
  call.settings.require(!found.empty(), "hierarchies", "must be at least 1");
  return found;
}

inline const double* read_relevance(const Arguments& inputs, int columns) {
  const double* values = inputs.array<const double>("relevance", columns).data;
  const bool valid =
      std::all_of(values, values + columns, [](double each) { return each >= 0 && each <= 2; });
  inputs.require(valid, "relevance", "must lie between 0 and 2");
  return values;
}

inline uint64_t read_seed(const Arguments& inputs) { return inputs.array<const uint64_t>("seed", 1)[0]; }

inline void sweep(const Call& call) {
  const auto& [settings, inputs, outputs] = call;
  const int columns = inputs.length<double>("z");
  const Schedule schedule(settings.section("schedule"));
  std::vector<Hierarchy> hierarchies = read_hierarchies(call, columns, &outputs);
  double* z = outputs.array<double>("z", columns).data;
  std::copy_n(inputs.array<const double>("z").data, columns, z);
  Regression regression(System(inputs.section("system"), columns),
                        inputs.array<const double>("log_scale", columns).data, z);
  const int batch = schedule.batches ? inputs.count("batch", schedule.batches) : 0;
  Sweep one(read_seed(inputs), schedule, hierarchies, regression, read_relevance(inputs, columns), batch);
  // Without degrees of freedom σ is held.
  outputs.array<double>("sigma_growth", 1)[0] = one.run(inputs.has("dof") ? inputs.number("dof") : 0);
  outputs.array<double>("shape_acceptance", 1)[0] =
      one.acceptance.total / std::max(one.acceptance.steps, 1.0);
}

// The columns of a random block, padded with the number of columns.
inline void choose_block(const Call& call) {
  const int columns = call.inputs.length<double>("relevance");
  const Schedule schedule(call.settings.section("schedule"));
  std::vector<Hierarchy> hierarchies = read_hierarchies(call, columns, nullptr);
  Random random(read_seed(call.inputs));
  int32_t* next = call.outputs.array<int32_t>("indexes", schedule.block_size).data;
  std::fill_n(next, schedule.block_size, columns);
  const std::vector<Segment> all = segments(hierarchies, columns, schedule);
  const std::vector<double> odds = odds_of(all, read_relevance(call.inputs, columns), schedule);
  for (const Segment& segment : choose_segments(random, all, odds, schedule.block_size)) {
    if (segment.size > schedule.block_size) break;
    for (int i = 0; i < segment.size; ++i) *next++ = segment.column(i).index;
  }
}

inline void cross_products(const Call& call) {
  const auto& [settings, inputs, outputs] = call;
  const int columns = inputs.length<double>("origin"), tail_columns = settings.count("tail_columns");
  const auto factors = inputs.array<const double>("factors");
  const size_t width = size_t(columns) + tail_columns;
  inputs.require(width > 0 && width <= 1 << 14, "origin", "must give 1 to 16,384 columns");
  cross_products(
      {factors.size, columns, tail_columns, inputs.array<const double>("matrix", factors.size * columns).data,
       inputs.array<const double>("origin").data,
       inputs.array<const double>("tail", factors.size * tail_columns).data, factors.data},
      outputs.array<double>("products", width * width).data);
}

// An expression of one number, at each of some values.
inline void evaluate(const Call& call) {
  const Expression expression(call.settings, 1, 1);
  const int size = call.inputs.length<double>("x");
  const double* x = call.inputs.array<const double>("x").data;
  double* values = call.outputs.array<double>("values", size).data;
  for (int i = 0; i < size; i += kLanes) store(values, i, size, expression(load(x, i, size)));
}

inline void perform(std::string_view operation, const Call& call) {
  if (operation == "sweep") return sweep(call);
  if (operation == "choose_block") return choose_block(call);
  if (operation == "cross_products") return cross_products(call);
  if (operation == "evaluate") return evaluate(call);
  throw std::invalid_argument("The engine has no operation '" + std::string(operation) + "'.");
}

}  // namespace grasp
