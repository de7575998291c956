<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform">
  <xsl:template match="/">
    <xsl:for-each select="//*[@href]">
      <xsl:variable name="target" select="//multiRef[@id = substring(current()/@href, 2)]"/>
      <range dimension="{local-name()}" low="{$target/low}" high="{$target/high}"/>
    </xsl:for-each>
  </xsl:template>
</xsl:stylesheet>
