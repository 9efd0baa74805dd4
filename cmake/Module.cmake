# pushfan_module(NAME DEPENDENCY...) builds src/NAME/ as the static library pf_NAME.
#
# Each file in src/NAME/assets/ is compiled in: page.html becomes `pf_asset_NAME_page_html`, a pf_str.
function(pushfan_module name)
  file(GLOB sources CONFIGURE_DEPENDS src/${name}/*.c src/${name}/*.h)
  file(GLOB assets CONFIGURE_DEPENDS src/${name}/assets/*)
  foreach(asset IN LISTS assets)
    get_filename_component(file ${asset} NAME)
    string(MAKE_C_IDENTIFIER pf_asset_${name}_${file} symbol)
    set(output ${PROJECT_BINARY_DIR}/assets/${symbol}.c)
    add_custom_command(
      OUTPUT ${output}
      COMMAND ${CMAKE_COMMAND} -DINPUT=${asset} -DOUTPUT=${output} -DSYMBOL=${symbol}
              -P ${PROJECT_SOURCE_DIR}/cmake/Embed.cmake
      DEPENDS ${asset} ${PROJECT_SOURCE_DIR}/cmake/Embed.cmake
      VERBATIM)
    list(APPEND sources ${output})
  endforeach()

  add_library(pf_${name} STATIC ${sources})
  set_target_properties(pf_${name} PROPERTIES LINKER_LANGUAGE C)
  target_include_directories(pf_${name} PUBLIC ${PROJECT_SOURCE_DIR}/src ${PROJECT_SOURCE_DIR}/include)
  target_link_libraries(pf_${name} PUBLIC ${ARGN})
endfunction()
