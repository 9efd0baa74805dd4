# Each NAME_fuzz.c is a libFuzzer target, seeded from corpus/NAME/.
file(GLOB targets CONFIGURE_DEPENDS *_fuzz.c)
foreach(source IN LISTS targets)
  get_filename_component(name ${source} NAME_WE)
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE pf_server pf_sink pf_load)
  target_link_options(${name} PRIVATE -fsanitize=fuzzer)
endforeach()
